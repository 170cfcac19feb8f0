"""What leaving out each row or group does to a fit."""
