"""From problems to what the iteration applies. Nothing here sees an iterate."""
