site_name: funreg
site_description: Regression with curves as predictors or responses
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false  # it would load from the network
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            inherited_members: true
            filters: ["!^_"]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
nav:
  - index.md
  - tutorial.md
  - Recipes:
      - recipes/spectra.md
      - recipes/wearables.md
      - recipes/health-records.md
      - recipes/repeated-trials.md
  - Guide:
      - data.md
      - choosing.md
      - terms.md
      - formulas.md
      - inference.md
      - checking.md
      - reporting.md
      - figures.md
      - predictor-curves.md
      - functional-response.md
      - mixed-models.md
      - survival.md
      - families.md
      - fpca.md
      - fam.md
      - fame.md
      - boosting.md
      - scale.md
      - saving.md
      - sklearn.md
      - from-r.md
  - trust.md
  - Vignettes:
      - papers.md
      - vignettes/dti.md
      - vignettes/fgam_simulation.md
      - vignettes/weather.md
      - vignettes/lick.md
      - vignettes/nhanes.md
      - vignettes/sofa.md
      - vignettes/prostate.md
      - vignettes/cd4.md
      - vignettes/fam_simulation.md
      - vignettes/drosophila.md
      - vignettes/pbc.md
      - vignettes/bone_shapes.md
      - vignettes/fame_simulation.md
      - vignettes/viscosity.md
      - vignettes/fuel.md
      - vignettes/flam_simulation.md
  - Reference:
      - api.md
      - performance.md
      - contributing.md
