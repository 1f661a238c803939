"""Who holds a lock that does not say, and where each lock was taken."""
