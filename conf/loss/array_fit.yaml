spectrum: 0
coefficients: 0
angles: 0
array_fit: 1
width: 2
