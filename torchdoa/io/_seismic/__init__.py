"""SAC, miniSEED and station metadata, which need the ``seismic`` extra."""
