"""What every sketch shares. `protocols` lists what the other packages may ask of one."""
