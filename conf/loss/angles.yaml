spectrum: 0
coefficients: 0
angles: 1
array_fit: 0
width: 2
