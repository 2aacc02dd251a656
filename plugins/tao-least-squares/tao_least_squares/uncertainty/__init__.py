"""The covariance of fitted parameters."""
