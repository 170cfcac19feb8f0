"""The convolution of any law with normal noise, by numerical integration.

All of it works on the law at scale one. There x is inefficiency, t is minus the
residual, s is the standard deviation of the noise, and z = (x - t) / s.
"""
