"""Who is where: networks, layouts, pilot allocation, correlation models and files."""
