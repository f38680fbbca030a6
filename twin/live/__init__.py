"""What stands between a controller and a real heater."""
