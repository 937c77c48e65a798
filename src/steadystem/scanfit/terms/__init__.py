"""What the microscope adds to the image. A new term is a file here, named in `setup.TERMS`."""
