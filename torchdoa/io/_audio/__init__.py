"""WAV and FLAC."""
