"""What all reports share. Each is one offline HTML file, with inline SVG."""
