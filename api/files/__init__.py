"""What users type and store: problem files, results and tables."""
