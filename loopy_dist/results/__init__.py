"""What the results of both jobs share: summary, picture, and saved forms."""
