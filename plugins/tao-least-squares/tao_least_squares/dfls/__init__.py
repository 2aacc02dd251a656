"""`tao_dfls`, least squares without derivatives."""
