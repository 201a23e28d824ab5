"""What was traded: size, speed, similarity to the teacher, probes, and the page that compares them."""
