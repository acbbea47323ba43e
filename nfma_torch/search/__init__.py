"""The one search, which takes any problem that scores a batch of layouts."""
