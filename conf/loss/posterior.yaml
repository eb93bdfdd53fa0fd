# For solver=sbl_net alone: all that it claims, from the count to the error bars.
posterior: 1
spectrum: 0
coefficients: 0
angles: 0
array_fit: 0
