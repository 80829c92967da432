"""What happens between runs of steps."""
