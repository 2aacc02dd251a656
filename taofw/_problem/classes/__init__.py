"""The built-in problem classes. Each registers through `taofw_problem_classes`."""
