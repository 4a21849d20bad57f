import numpy as np


def covariances(loadings, h):
    """Of the plain model, from the (..., path) log variances of the series and then the factors."""
    loads = np.hstack([np.eye(len(loadings)), loadings])
    return (loads * np.exp(h)[..., None, :]) @ loads.T
