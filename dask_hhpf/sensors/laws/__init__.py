"""The laws of a reading, given what the sensor predicts."""
