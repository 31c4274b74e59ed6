package main

import (
	"reflect"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/size"
)

func (a *app) setCommand() *cobra.Command {
	var properties propertyFlags
	cmd := &cobra.Command{
		Use:   "set VOLUME",
		Short: "Change a volume's settings",
		Long: `Change a volume's settings. --private and the limits apply at once, also to a
running guest. A guest is sure to see a new discard granularity only once its VM
is started anew.`,
		Example: `  vhost-dedup volume set web1 --private
  vhost-dedup volume set web1 --private=false
  vhost-dedup volume set web1 --iops 500 --bandwidth 50M
  vhost-dedup volume set windows --discard-granularity 32K`,
		RunE: func(cmd *cobra.Command, args []string) error {
			change, err := properties.given(cmd)
			if err != nil {
				return err
			}
			v, err := ask(cmd.Context(), a.with, control.UpdateVolume, args[0], change)
			return a.showVolume("Changed", v, err)
		},
	}
	properties.register(cmd.Flags())
	return a.withOperands(a.offerJSON(cmd))
}

// propertyFlags are the flags that the fields of control.Change declare.
type propertyFlags struct {
	change    control.Change
	spellings []string
	assign    map[string]func() // copies a flag's value to change
}

func (p *propertyFlags) register(flags *pflag.FlagSet) {
	p.assign = map[string]func(){}
	for field, value := range reflect.ValueOf(&p.change).Elem().Fields() {
		name, _, _ := strings.Cut(strings.ReplaceAll(field.Tag.Get("json"), "_", "-"), ",")
		help := field.Tag.Get("help")
		if help == "" {
			continue
		}
		p.spellings = append(p.spellings, "--"+name)
		switch property := value.Addr().Interface().(type) {
		case *bool:
			flags.BoolVar(property, name, false, help)
		case **bool:
			on := flags.Bool(name, false, help)
			p.assign[name] = func() { *property = on }
			p.spellings = append(p.spellings, "--"+name+"=false")
		case **int64:
			if field.Tag.Get("unit") == "bytes" {
				var bytes int64
				flags.Var((*size.Flag)(&bytes), name, help)
				p.assign[name] = func() { *property = &bytes }
			} else {
				count := flags.Uint32(name, 0, strings.Replace(help, " N ", " `N` ", 1)) // a tag cannot hold the quotes
				p.assign[name] = func() { *property = new(int64(*count)) }
			}
		default:
			panic("no flag takes the type of control.Change." + field.Name)
		}
	}
}

// given returns the change that the parsed command line asks for.
func (p *propertyFlags) given(cmd *cobra.Command) (control.Change, error) {
	for name, assign := range p.assign {
		if cmd.Flags().Changed(name) {
			assign()
		}
	}
	if last := len(p.spellings) - 1; p.change == (control.Change{}) {
		return p.change, usageErrorf(cmd, "nothing to set; give %s or %s", strings.Join(p.spellings[:last], ", "), p.spellings[last])
	}
	return p.change, nil
}
