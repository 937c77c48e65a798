"""The parts of the Measure step: a page for each question, and the tools that they share."""
