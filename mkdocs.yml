site_name: casp_keras
site_description: Appointment times that keep waiting and idle time low, learned from a log
site_dir: site
# So that the pages also open from disk, without a server.
use_directory_urls: false
exclude_docs: |
  /generate/*.py
  __pycache__/
hooks:
  - docs/generate/hooks.py

theme:
  name: readthedocs
  # It would come from a CDN. Pygments colours the code while the site is built.
  highlightjs: false
  navigation_depth: 3
extra_css:
  - generate/site.css
  - generate/code.css

markdown_extensions:
  - attr_list
  - md_in_html
  - codehilite:
      guess_lang: false
  - toc:
      permalink: "#"

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - Guides:
      - From an export to a printed list: guides/export-to-list.md
      - From arrays to a served model: guides/arrays-to-serving.md
      - Checking a log: guides/diaries.md
      - No-shows, grids and replanning: guides/clinic.md
      - A week at a reception desk: guides/reception.md
      - Several servers: guides/servers.md
      - Promising a wait: guides/promises.md
      - Comparing methods: guides/comparing.md
      - Monitoring a model: guides/monitoring.md
      - Times without a log: guides/planner.md
      - Tables in Python: guides/python.md
      - Scans and photos: guides/scans-and-photos.md
      - Large logs: guides/large-logs.md
      - TensorBoard: guides/tensorboard.md
      - Solvers: guides/solvers.md
  - Background:
      - Method: method.md
      - Results: results.md
      - Speed and memory: speed.md
      - Lung CT data: images.md
      - Saved models: saved-models.md
      - Privacy: privacy.md
      - Model cards:
          - Planner: cards/planner.md
          - Dense model: cards/dense.md
          - CNN model: cards/cnn.md
      - Architecture: architecture.md
  - Reference:
      - Commands: reference/commands.md
      - Python names: reference/python.md
      - Policies: reference/policies.md
      - Input files: reference/files.md
      - Output files: reference/output.md
      - Glossary: reference/glossary.md
