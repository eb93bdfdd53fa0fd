# @package _global_
# Soubies et al., IEEE SPL 2021, Figure 2, bottom: exact support recovery against the SNR.
defaults:
  - papers/soubies2021

study:
  parameter: snr_db
  values: [-10, -5, 0, 5, 10, 15, 20, 25, 30]
  metrics: [support]
  trials: 200
