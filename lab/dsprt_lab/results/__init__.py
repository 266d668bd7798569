"""Results as users get them: findings in words, theory to compare with, and tables to export."""
