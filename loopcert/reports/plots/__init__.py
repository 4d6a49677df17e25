"""The figures. Each draws on matplotlib axes."""
