"""Publishing volumes in `public/`: sharded precomputed pyramids, exports and cutouts."""
