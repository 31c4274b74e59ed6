// Package chart gives the benchmarks' charts one look.
package chart

import (
	"bytes"
	"image/color"
	"os"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

// A chart's measures, in points.
const (
	Margin        vg.Length = 12
	width, height vg.Length = 540, 315
	headingHeight vg.Length = 44
)

// These colours stay apart for colour-blind readers.
var (
	Baseline = color.Gray{Y: 0x55}
	Orange   = color.RGBA{R: 0xe6, G: 0x9f, A: 0xff}
	Green    = color.RGBA{G: 0x9e, B: 0x73, A: 0xff}
	Blue     = color.RGBA{G: 0x72, B: 0xb2, A: 0xff}
)

// Sans returns the charts' font.
func Sans(size vg.Length) font.Font {
	return font.Font{Typeface: "Liberation", Variant: "Sans", Size: size}
}

// New returns an empty plot in that font.
func New() *plot.Plot {
	p := plot.New()
	for _, style := range []*text.Style{&p.X.Label.TextStyle, &p.Y.Label.TextStyle, &p.X.Tick.Label, &p.Y.Tick.Label, &p.Legend.TextStyle} {
		style.Font = Sans(10)
	}
	return p
}

// Save draws p under a heading, as SVG.
func Save(path string, p *plot.Plot, title, subtitle string) error {
	canvas := vgsvg.New(width, height)
	page := draw.New(canvas)
	page.SetColor(color.White) // or the text would vanish on a dark page
	page.Fill(page.Path())
	heading := text.Style{Color: color.Black, Font: Sans(14), Handler: plot.DefaultTextHandler, YAlign: text.YTop}
	page.FillText(heading, vg.Point{X: Margin, Y: height - Margin}, title)
	heading.Color, heading.Font = color.Gray{Y: 0x66}, Sans(10)
	page.FillText(heading, vg.Point{X: Margin, Y: height - Margin - headingHeight/2}, subtitle)
	p.Draw(draw.Crop(page, Margin, -Margin, Margin, -Margin-headingHeight))

	var out bytes.Buffer
	if _, err := canvas.WriteTo(&out); err != nil {
		return err
	}
	// Few readers have that font. Arial has the same widths.
	return os.WriteFile(path, bytes.ReplaceAll(out.Bytes(), []byte("Liberation Sans"), []byte("Liberation Sans,Arial,sans-serif")), 0o644)
}
