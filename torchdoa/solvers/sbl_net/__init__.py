"""One unrolled network for any array: SBL on a mesh, and then off it."""
