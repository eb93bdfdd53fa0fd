# The learning rates stay as they are.
