"""What `setup`, `enable` and `disable` share: systemd, udev and fstab, of which the engine knows nothing."""
