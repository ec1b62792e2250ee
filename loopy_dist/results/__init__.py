"""What all results share: summary, picture, and saved forms."""
