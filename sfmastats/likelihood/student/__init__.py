"""Student's t noise, as a mixture of normal noises around any law."""
