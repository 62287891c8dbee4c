"""Methods whose size can grow, and the rule that gives them an error bar."""
