# The count alone says little about the angles, so it comes with the spectrum.
count: 0.3
spectrum: 1
coefficients: 0
angles: 0
array_fit: 0
width: 2
