"""What all features share: request dependencies, responses, errors, links and base schemas."""
