# @package _global_
# Hung and Kaveh, ICASSP 2017, panel (a): the spectra of one draw at 0 dB.
defaults:
  - papers/hung2017
  - override /study: spectra

study:
  view: [5, 37]
