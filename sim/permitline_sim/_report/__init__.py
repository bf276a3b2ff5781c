"""The reports: one offline HTML file each, with inline SVG."""
