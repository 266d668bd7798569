"""What users write: scenarios, graphs, recordings and plug-ins."""
