"""Reading HTML as a browser would."""

from html.parser import HTMLParser


class Page(HTMLParser):
    """The elements and the pieces of text that a browser would see."""

    def __init__(self, markup):
        super().__init__()
        self.elements, self.texts = [], []
        self.feed(markup)
        self.close()

    def handle_starttag(self, name, attributes):
        self.elements.append((name, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)

    def after(self, text):
        return self.texts[self.texts.index(text) + 1]

    def attributes(self, key):
        return [attributes[key] for _, attributes in self.elements if key in attributes]

    @property
    def text(self):
        return "".join(self.texts)

    @property
    def tags(self):
        return {name for name, _ in self.elements}
