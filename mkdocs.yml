site_name: casp_keras
site_description: Appointment times that keep waiting and idle time low, learned from a log
site_dir: site
# So that the pages also open from disk, without a server.
use_directory_urls: false
exclude_docs: |
  *.py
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
  - Tutorials:
      - From a spreadsheet: tutorials/spreadsheet.md
      - In Keras: tutorials/keras.md
  - Guides:
      - Checking a log: guides/logs.md
      - Booking a list: guides/lists.md
      - Callers and templates: guides/reception.md
      - A practice's week: guides/practice.md
      - Several servers: guides/servers.md
      - Lists as booked: guides/theatres.md
      - Comparing methods: guides/comparing.md
      - History and drift: guides/history.md
      - Monitoring: guides/monitoring.md
      - Times without a log: guides/planner.md
      - Solvers: guides/solvers.md
      - Tables in Python: guides/python.md
      - Your own parts: guides/your-own.md
      - Large logs: guides/large-logs.md
      - Images: guides/images.md
      - Saved models: saved-models.md
      - Privacy: privacy.md
  - Background:
      - Method: method.md
      - Results: results.md
      - Speed and memory: speed.md
      - Model cards:
          - Planner: cards/planner.md
          - Dense model: cards/dense.md
          - CNN model: cards/cnn.md
  - Reference:
      - Commands: reference/commands.md
      - Python names: reference/python.md
      - Policies: reference/policies.md
      - Input files: reference/files.md
      - Output files: reference/output.md
  - Project:
      - Changelog: changelog.md
      - Contributing: contributing.md
