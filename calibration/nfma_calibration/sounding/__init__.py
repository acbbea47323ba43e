"""A channel sounder's signal processing: its waveform, and traces from received samples."""
