spectrum: 0
coefficients: 1
angles: 0
array_fit: 0
width: 2
