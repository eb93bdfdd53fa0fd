# No callbacks but those that every run has.
