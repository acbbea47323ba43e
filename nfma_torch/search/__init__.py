"""The search for channels of several waves, whose score ripples at the wavelength."""
