"""What goes into `public/`: pyramids of shards, other formats, viewer links and the report."""
