"""What a file of any format says of the sensors: positions, gains and measured responses."""
