"""The study of a tunnelling splitting."""
