"""What happens between runs of steps. Only here does a solve wait for its device."""
