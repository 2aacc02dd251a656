"""`tao_lm`, the method of Levenberg and Marquardt."""
