"""The Rayleigh family, for the amplitude of a vibration or of a radio signal."""

import numpy as np

import dsprt


class Rayleigh(dsprt.Model):
    """The density is x / scale^2 exp(-x^2 / (2 scale^2)), for x from 0."""

    def __init__(self, h0, h1):
        self.scales = h0["scale"], h1["scale"]
        if min(self.scales) <= 0:
            raise ValueError("each scale must be positive")

    def allows(self, reading):
        return reading >= 0

    def llr(self, reading):
        quiet, loud = self.scales
        return 2 * np.log(quiet / loud) + reading**2 / 2 * (1 / quiet**2 - 1 / loud**2)

    def draw(self, hypothesis, random):
        return self.scales[hypothesis] * np.sqrt(-2 * np.log(random.uniform()))
