"""Qian and Zheng's paper, arXiv:2603.05661.

Begin with `algorithm1`, which is the algorithm in plain NumPy. `cofilter` is the same made fast,
and `ensemble` selects its beta. `optimal` is Proposition 1's predictor for a known system, whose
theory is in `linear` and `conditions`. `examples` holds the paper's systems.
"""
