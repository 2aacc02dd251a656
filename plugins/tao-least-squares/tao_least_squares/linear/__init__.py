"""The linear model of the residuals, and the steps that minimize it."""
