name: napari-steadystem
display_name: SteadySTEM
categories: [Image Processing, Measurement]
contributions:
  commands:
    - id: napari-steadystem.read
      title: Open a STEM series or saved work
      python_name: steadystem.gui.plugin.reader:get_reader
    - id: napari-steadystem.write_points
      title: Save the fitted atoms
      python_name: steadystem.gui.plugin.writers:write_points
    - id: napari-steadystem.write_image
      title: Save an image with its calibration
      python_name: steadystem.gui.plugin.writers:write_image
    - id: napari-steadystem.write_layers
      title: Save several layers
      python_name: steadystem.gui.plugin.writers:write_layers
    - id: napari-steadystem.workbench
      title: Workbench
      python_name: steadystem.gui.workbench:Workbench
    - id: napari-steadystem.series
      title: Series
      python_name: steadystem.gui.panels.series:SeriesPanel
    - id: napari-steadystem.detect
      title: Detect
      python_name: steadystem.gui.panels.detect:DetectPanel
    - id: napari-steadystem.edit
      title: Edit
      python_name: steadystem.gui.panels.edit:EditPanel
    - id: napari-steadystem.refine
      title: Refine
      python_name: steadystem.gui.panels.refine:RefinePanel
    - id: napari-steadystem.inspect
      title: Inspect
      python_name: steadystem.gui.panels.inspect:InspectPanel
    - id: napari-steadystem.measure
      title: Measure
      python_name: steadystem.gui.panels.measure:MeasurePanel
    - id: napari-steadystem.precision
      title: Precision
      python_name: steadystem.gui.panels.precision:PrecisionPanel
    - id: napari-steadystem.apply
      title: Spectra, movies
      python_name: steadystem.gui.panels.apply:ApplyPanel
    - id: napari-steadystem.save
      title: Save
      python_name: steadystem.gui.panels.save:SavePanel
    - id: napari-steadystem.table
      title: Atom table
      python_name: steadystem.gui.panels.table:TablePanel
    - id: napari-steadystem.sample_mixed
      title: Simulate the mixed sample
      python_name: steadystem.gui.plugin.samples:mixed
    - id: napari-steadystem.sample_jitter
      title: Simulate the jitter sample
      python_name: steadystem.gui.plugin.samples:jitter
    - id: napari-steadystem.sample_walk
      title: Simulate the walk sample
      python_name: steadystem.gui.plugin.samples:walk
    - id: napari-steadystem.sample_rotated
      title: Simulate the rotated sample
      python_name: steadystem.gui.plugin.samples:rotated
    - id: napari-steadystem.sample_defects
      title: Simulate the defects sample
      python_name: steadystem.gui.plugin.samples:defects
    - id: napari-steadystem.sample_polar
      title: Simulate the polar film sample
      python_name: steadystem.gui.plugin.samples:polar
    - id: napari-steadystem.sample_tilts
      title: Simulate the tilted octahedra sample
      python_name: steadystem.gui.plugin.samples:tilts
    - id: napari-steadystem.sample_particle
      title: Simulate the particle sample
      python_name: steadystem.gui.plugin.samples:particle
    - id: napari-steadystem.sample_film
      title: Simulate the film sample
      python_name: steadystem.gui.plugin.samples:film
    - id: napari-steadystem.sample_support
      title: Simulate single atoms on a support
      python_name: steadystem.gui.plugin.samples:support
    - id: napari-steadystem.sample_damage
      title: Simulate a crystal that loses columns
      python_name: steadystem.gui.plugin.samples:damage
    - id: napari-steadystem.sample_porous
      title: Simulate the porous sample
      python_name: steadystem.gui.plugin.samples:porous
    - id: napari-steadystem.sample_detectors
      title: Simulate two detectors of one series
      python_name: steadystem.gui.plugin.samples:detectors
    - id: napari-steadystem.sample_slow_scan
      title: Simulate a series and a slow scan with spectra
      python_name: steadystem.gui.plugin.samples:slow_scan
  readers:
    - command: napari-steadystem.read
      accepts_directories: true
      filename_patterns:
        ["*.dm3", "*.dm4", "*.emd", "*.emi", "*.ser", "*.hspy", "*.mrc", "*.tif", "*.tiff",
         "*.npy", "*.png", "*.ndata", "*.pts", "*.img", "*.npz", "*.jpg", "*.jpeg", "*.hdf5", "*.h5"]
  writers:
    - command: napari-steadystem.write_points
      display_name: atoms
      layer_types: [points]
      filename_extensions: [.csv]
    - command: napari-steadystem.write_image
      display_name: calibrated TIFF
      layer_types: [image]
      filename_extensions: [.tif, .tiff]
    - command: napari-steadystem.write_layers
      display_name: archive of layers
      layer_types: ["image*", "labels*", "points*", "shapes*", "vectors*"]
      filename_extensions: [.zip]
  widgets:
    - command: napari-steadystem.workbench
      display_name: Workbench
    - command: napari-steadystem.series
      display_name: Series
    - command: napari-steadystem.detect
      display_name: Detect
    - command: napari-steadystem.edit
      display_name: Edit
    - command: napari-steadystem.refine
      display_name: Refine
    - command: napari-steadystem.inspect
      display_name: Inspect
    - command: napari-steadystem.measure
      display_name: Measure
    - command: napari-steadystem.precision
      display_name: Precision
    - command: napari-steadystem.apply
      display_name: Spectra, movies
    - command: napari-steadystem.save
      display_name: Save
    - command: napari-steadystem.table
      display_name: Atom table
  sample_data:
    - command: napari-steadystem.sample_mixed
      key: mixed
      display_name: Drift and jitter (mixed)
    - command: napari-steadystem.sample_jitter
      key: jitter
      display_name: Line jitter (jitter)
    - command: napari-steadystem.sample_walk
      key: walk
      display_name: Strong random walk (walk)
    - command: napari-steadystem.sample_rotated
      key: rotated
      display_name: Rotated scans, 0° and 90°
    - command: napari-steadystem.sample_defects
      key: defects
      display_name: Crystal with defects and two column kinds
    - command: napari-steadystem.sample_film
      key: film
      display_name: Perovskite film on a substrate
    - command: napari-steadystem.sample_polar
      key: polar
      display_name: Strained film with polar domains
    - command: napari-steadystem.sample_tilts
      key: tilts
      display_name: Film with tilted octahedra, for bonds
    - command: napari-steadystem.sample_particle
      key: particle
      display_name: Gold particle, for counting atoms
    - command: napari-steadystem.sample_support
      key: support
      display_name: Single atoms on a support
    - command: napari-steadystem.sample_damage
      key: damage
      display_name: Crystal that loses columns under the beam
    - command: napari-steadystem.sample_porous
      key: porous
      display_name: Pores and particles, with no atoms
    - command: napari-steadystem.sample_detectors
      key: detectors
      display_name: HAADF and ABF, for a second detector
    - command: napari-steadystem.sample_slow_scan
      key: slow_scan
      display_name: Fast scans and a slow scan with spectra
