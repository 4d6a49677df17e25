"""Every sentence and rounded figure that is said about a certificate, in the terminal, the JSON and the report."""
