cross_entropy: 1
spectrum: 0
coefficients: 0
angles: 0
array_fit: 0
width: 0.5
