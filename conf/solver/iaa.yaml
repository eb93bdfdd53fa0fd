kind: IAA
iterations: 3 # by 8 the fixed iteration has settled, and leaves the factors nothing to gain
