residual: 1
spectrum: 0
coefficients: 0
angles: 0
array_fit: 0
width: 2
